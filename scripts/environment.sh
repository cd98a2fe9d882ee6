# Sourced by the other scripts: makes the local virtual environments, and installs into them when the needs change.
set -euo pipefail
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
venv="$root/.venv"
tools="$root/.venv-tools"
# Most installed modules are never imported, so bytecode is written on first use and not by pip.
unset PYTHONDONTWRITEBYTECODE

# make_environment FOLDER
make_environment() {
    [ -x "$1/bin/python" ] && return
    "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        { echo "gpumaps needs Python 3.11 or later. Name one in PYTHON." >&2; exit 1; }
    "${PYTHON:-python3}" -m venv "$1"
}

# install_pinned FOLDER [EXTRAS]: the package at the versions of constraints.txt, unless it is there already.
install_pinned() {
    local stamp wanted
    stamp="$1/.installed${2:+-$2}"
    wanted="$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum) $root"
    [ -f "$stamp" ] && [ "$(cat "$stamp")" = "$wanted" ] && return
    echo "Installing gpumaps${2:+[$2]} and what it needs into $1 ..." >&2
    # torch first, so that nothing else chooses a build of it.
    "$1/bin/python" -m pip install -q --no-compile -c "$root/constraints.txt" torch
    "$1/bin/python" -m pip install -q --no-compile -c "$root/constraints.txt" -e "$root${2:+[$2]}"
    echo "$wanted" > "$stamp"
}

# install_project [test]: the environment of the demo and the tests.
install_project() {
    make_environment "$venv"
    install_pinned "$venv" "$@"
}

# install_tools EXTRAS: an environment for the linters, the site and the pictures. It sees that of the tests, so as
# not to install torch twice, but the tests never see it.
install_tools() {
    install_project test
    make_environment "$tools"
    local where='import sysconfig; print(sysconfig.get_path("purelib"))'
    local seen link
    seen="$("$venv/bin/python" -c "$where")"
    link="$("$tools/bin/python" -c "$where")/tests.pth"
    # Only if it has changed, as a tool that another script starts meanwhile would find it empty.
    [ -f "$link" ] && [ "$(cat "$link")" = "$seen" ] || echo "$seen" > "$link"
    install_pinned "$tools" "$1"
}

# install_system_packages NAME...: works only as root on Debian and its kin.
install_system_packages() {
    command -v apt-get > /dev/null && [ "$(id -u)" = 0 ] || return 1
    apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" > /dev/null
}

install_test_programs() {
    command -v g++ > /dev/null || install_system_packages g++ || echo "KeOps's tests need g++." >&2
    [ -n "${GPUMAPS_CHROMIUM:-}" ] || command -v chromium chromium-browser google-chrome > /dev/null ||
        install_system_packages chromium || echo "Without Chromium, the report's browser tests are skipped." >&2
}

# The linter and the type checker of the report's scripts, at the versions of package-lock.json.
install_script_tools() {
    command -v npm > /dev/null || install_system_packages npm ||
        { echo "Checking the report's scripts needs Node.js 18 or later, with npm. Install it, and try again." >&2; exit 1; }
    [ "$root/node_modules/.package-lock.json" -nt "$root/package-lock.json" ] ||
        (cd "$root" && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error)
}

# run_tests [PYTEST ARGUMENTS], in $venv.
run_tests() {
    install_test_programs
    cd "$root"
    export PATH="$venv/bin:$PATH"
    # Two workers of one thread each beat one worker of two, as the tests' data is small.
    export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
    # The workers keep freed memory, in large pages, as asking Linux for it again is slow.
    local malloc=glibc.malloc
    export GLIBC_TUNABLES="$malloc.hugetlb=1:$malloc.top_pad=0x1000000:$malloc.mmap_threshold=0x10000000:$malloc.trim_threshold=0x20000000"
    exec python -m pytest -n "${TEST_WORKERS:-2}" --dist loadfile --no-loadscope-reorder "$@"
}
