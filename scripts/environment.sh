# Sourced by the other scripts: makes the local virtual environment, and installs into it when the needs change.
set -euo pipefail
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
venv="$root/.venv"
# Most installed modules are never imported, so bytecode is written on first use and not by pip.
unset PYTHONDONTWRITEBYTECODE

# make_environment FOLDER
make_environment() {
    [ -x "$1/bin/python" ] && return
    "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        { echo "gpumaps needs Python 3.11 or later. Name one in PYTHON." >&2; exit 1; }
    "${PYTHON:-python3}" -m venv "$1"
}

# install_project [EXTRAS]
install_project() {
    local stamp wanted
    stamp="$venv/.installed${1:+-$1}"
    wanted="$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum) $root"
    [ -f "$stamp" ] && [ "$(cat "$stamp")" = "$wanted" ] && return
    echo "Installing gpumaps and what it needs into $venv ..." >&2
    make_environment "$venv"
    # torch first, so that nothing else chooses a build of it.
    "$venv/bin/python" -m pip install -q --no-compile -c "$root/constraints.txt" torch
    "$venv/bin/python" -m pip install -q --no-compile -c "$root/constraints.txt" -e "$root${1:+[$1]}"
    echo "$wanted" > "$stamp"
}

# install_system_packages NAME...: works only as root on Debian and its kin.
install_system_packages() {
    command -v apt-get > /dev/null && [ "$(id -u)" = 0 ] || return 1
    apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" > /dev/null
}

install_test_tools() {
    command -v g++ > /dev/null || install_system_packages g++ || echo "KeOps's tests need g++." >&2
    [ -n "${GPUMAPS_CHROMIUM:-}" ] || command -v chromium chromium-browser google-chrome > /dev/null ||
        install_system_packages chromium || echo "Without Chromium, the report's browser tests are skipped." >&2
}
