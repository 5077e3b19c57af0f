# Sourced by the other scripts.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# `install_packages NAME...` installs Debian packages. It needs root only if one is missing.
install_packages() {
    local installed as_root
    installed=$(dpkg-query -W -f '${db:Status-Status}\n' "$@" 2>/dev/null | grep -cx installed || true)
    if [ "$installed" -lt "$#" ]; then
        as_root=$([ "$(id -u)" = 0 ] || echo sudo)
        $as_root apt-get update -qq
        $as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "$@" >/dev/null
    fi
}

# For the tests that run on the real libraries. They get a folder of their own, because rpi-lgpio
# installs as `RPi`. lgpio has wheels for only some Pythons; without one, those tests are skipped.
install_gpio_libraries() {
    "$1/bin/python" -m pip install --quiet --disable-pip-version-check --upgrade --no-deps \
        --only-binary :all: --target "$1/gpio-libraries" 'lgpio>=0.2.2.0' 'rpi-lgpio>=0.6' ||
        echo "Going on without lgpio and rpi-lgpio." >&2
}

# `use_environment FOLDER [EXTRAS]` makes a virtual environment with this checkout installed in it,
# if that is missing or out of date, and puts it on PATH.
use_environment() {
    local folder=$root/$1 extras=${2:+[$2]} python=${PYTHON:-python3} recipe
    recipe=$(cat "$root/pyproject.toml" "$root"/sdpi/bus/c/*.[ch] "${BASH_SOURCE[0]}" | cksum)$root$extras
    if [ "$(cat "$folder/recipe" 2>/dev/null)" != "$recipe" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "sdpi needs Python 3.11 or later. Name one with PYTHON=..." >&2
            exit 1
        fi
        echo "Setting up $1 ..." >&2
        "$python" -m venv "$folder"
        "$folder/bin/python" -m pip install --quiet --disable-pip-version-check -e "$root$extras"
        [[ $extras != *test* ]] || install_gpio_libraries "$folder"
        echo "$recipe" >"$folder/recipe"
    fi
    PATH=$folder/bin:$PATH
}
