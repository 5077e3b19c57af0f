import time

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from sdpi.cli import main

settings.register_profile(
    "sdpi",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("sdpi")


@pytest.fixture(autouse=True)
def own_settings(monkeypatch, tmp_path):
    """Keep the tests away from the configuration, and the card, of whoever runs them."""
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.delenv("SDPI_DEVICE", raising=False)


@pytest.fixture
def sdpi(monkeypatch, tmp_path):
    """Run the command in this process, in a scratch folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*args, status=0, input=None, env=None):
        words = [str(arg) for arg in args]
        result = CliRunner().invoke(main, words, input=input, env=env, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def set_zone(monkeypatch):
    with monkeypatch.context() as patch:
        yield lambda name: (patch.setenv("TZ", name), time.tzset())
    time.tzset()
