# shellcheck shell=bash

# need_packages NAME...: installs those of these Debian packages that are missing.
need_packages() {
    local name missing=() as_root=()
    for name; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$name" 2>/dev/null) == installed ]] || missing+=("$name")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    echo "Installing ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq >&2
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qqy --no-install-recommends \
        -o DPkg::Lock::Timeout=300 "${missing[@]}" >&2
}

# unpack_program PACKAGE PROGRAM FOLDER: takes one program from a Debian package, without installing it.
unpack_program() (
    local scratch as_root=()
    ((EUID == 0)) || as_root=(sudo)
    echo "Unpacking $2 from $1" >&2
    "${as_root[@]}" apt-get update -qq >&2
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    (cd "$scratch" && apt-get download -qq "$1" >&2 && dpkg-deb --extract ./*.deb .)
    install -D "$scratch/usr/bin/$2" "$3/$2"
)
