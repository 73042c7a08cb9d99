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

# unpack PACKAGE FOLDER: takes the files of a Debian package, without installing it.
unpack() (
    local scratch as_root=()
    ((EUID == 0)) || as_root=(sudo)
    echo "Unpacking $1" >&2
    "${as_root[@]}" apt-get update -qq >&2
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    (cd "$scratch" && apt-get download -qq "$1" >&2 && dpkg-deb --extract ./*.deb files)
    mkdir -p "$(dirname "$2")"
    mv -T "$scratch/files" "$2"
)

# unpack_program PACKAGE PATH FOLDER: likewise, for one program.
unpack_program() (
    local scratch
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    unpack "$1" "$scratch/files"
    install -D -t "$3" "$scratch/files$2"
)
