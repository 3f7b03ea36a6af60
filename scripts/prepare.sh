# shellcheck shell=bash
# Sourced by the other scripts: goes to the project's root, and installs what is missing.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit 1
PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin"

BUILD_PACKAGES=(build-essential clang llvm m4 pkg-config libelf-dev libpcap-dev libssl-dev zlib1g-dev iproute2 ethtool)
# libxdp's build compiles BPF against the C library's headers, which on x86 include the 32-bit ones.
if [[ $(uname -m) == x86_64 ]]; then
    BUILD_PACKAGES+=(libc6-dev-i386 gcc-multilib)
fi

fail() {
    echo "$0: $*" >&2
    exit 1
}

install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "$0: this is not Debian, so install the equivalents of these yourself: $*" >&2
        return
    fi
    local package missing=() as_root=()
    for package; do
        [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        command -v sudo >/dev/null || fail "as root, run: apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    echo "Installing ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --yes --no-install-recommends "${missing[@]}" >&2
}

prepare_build() {
    command -v cargo >/dev/null || fail "cargo is not on PATH: install Rust, for example from https://rustup.rs"
    install_packages "${BUILD_PACKAGES[@]}"
}

prepare_python() {
    if ! cmp --silent tests/requirements.txt .venv/requirements.txt; then
        python3 -m venv .venv
        .venv/bin/pip install --quiet --disable-pip-version-check --requirement tests/requirements.txt
        cp tests/requirements.txt .venv/requirements.txt
    fi
}
