"""Results fit an 80-column terminal, and stay on one line in a pipe."""

import json

from tests.support.terminal import on_terminal


def test_a_long_sentence_is_wrapped_between_words_only_on_a_terminal(sdpi):
    name = "a backup of the card that was in the weather station last winter.img"
    sdpi("-d", "card.img", "format", "fat12", "--size", "1M")
    sdpi("-d", "card.img", "backup", name)

    (piped,) = sdpi("-d", "card.img", "verify", name).stdout.splitlines()
    screen = on_terminal("-d", "card.img", "verify", name).screen
    shown = screen[screen.index("The card matches") :].splitlines()

    assert len(piped) > 80 >= max(map(len, shown))
    assert " ".join(shown) == piped


def test_a_long_value_stays_in_its_column(sdpi):
    info = ("-d", "sim:card.img", "info")
    raw = json.loads(sdpi(*info, "--json").stdout)["card"]["sd_status"]["raw"]

    lines = on_terminal(*info, "--registers").screen.partition("SD STATUS\r\n")[2].splitlines()

    column = lines[0].index(raw[:8])
    assert "".join(line[column:] for line in lines[:3]) == raw
    assert max(map(len, lines)) <= 80
    assert raw in sdpi(*info, "--registers").stdout
