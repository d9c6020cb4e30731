# shellcheck shell=bash
# Sourced by the scripts. Installs what they need: system packages, and the rest under target/.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
target=${CARGO_TARGET_DIR:-$root/target}
tools=$target/tools
cd "$root" || exit 1
export PATH=$tools/venv/bin:$tools/bin:$PATH
export PYTHONPYCACHEPREFIX=$tools/pycache

say() { printf '\n== %s (at %d s)\n' "$*" "$SECONDS" >&2; }

# Usage: need_packages COMMAND:PACKAGE...
need_packages() {
    local pair missing=() sudo=()
    for pair in "$@"; do
        command -v "${pair%%:*}" > /dev/null || missing+=("${pair#*:}")
    done
    ((${#missing[@]} == 0)) && return
    if ! command -v apt-get > /dev/null; then
        echo "Install these packages, and run this again: ${missing[*]}" >&2
        exit 1
    fi
    ((EUID == 0)) || sudo=(sudo)
    say "Installing ${missing[*]}"
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends \
        "${missing[@]}" > /dev/null
}

# Usage: need_python_packages LIST..., each the name of a file in scripts/ without its .txt
need_python_packages() {
    local list
    need_packages python3:python3
    for list in "$@"; do
        cmp -s "scripts/$list.txt" "$tools/venv/$list" && continue
        python3 -c 'import ensurepip' 2> /dev/null || need_packages python3-venv:python3-venv
        say "Installing the Python packages of scripts/$list.txt into $tools/venv"
        [[ -x $tools/venv/bin/pip ]] || python3 -m venv "$tools/venv"
        "$tools/venv/bin/pip" install --quiet --no-compile --requirement "scripts/$list.txt"
        cp "scripts/$list.txt" "$tools/venv/$list"
    done
}

# Usage: need_crate NAME VERSION
need_crate() {
    [[ $("$1" --version 2> /dev/null) == "$1 $2" ]] && return
    say "Building $1 $2"
    cargo install --quiet --locked --debug --config profile.dev.debug=false --root "$tools" \
        --target-dir "$tools/build" --version "$2" "$1"
}

# Puts an optimised `atomicfs` on the PATH, unless ATOMICFS_BIN names a directory that has one.
need_atomicfs() {
    need_packages cc:build-essential fusermount3:fuse3
    [[ -n ${ATOMICFS_BIN:-} ]] || cargo build --quiet --release --locked
    export PATH=${ATOMICFS_BIN:-$target/release}:$PATH
}

# The package starts no service.
need_zookeeper() {
    need_packages java:default-jre-headless setpriv:util-linux \
        /usr/share/zookeeper/bin/zkServer.sh:zookeeper
}

# Installs programs whose packages would otherwise start a server for the whole machine.
need_servers() {
    local policy=/usr/sbin/policy-rc.d sudo=() status=0
    ((EUID == 0)) || sudo=(sudo)
    if [[ -e $policy ]] || command -v "${@%%:*}" > /dev/null; then
        need_packages "$@"
        return
    fi
    printf '#!/bin/sh\nexit 101\n' | "${sudo[@]}" install -m 755 /dev/stdin "$policy"
    (need_packages "$@") || status=$?
    "${sudo[@]}" rm "$policy"
    return "$status"
}

need_postgresql() {
    compgen -G '/usr/lib/postgresql/*/bin/initdb' > /dev/null || need_servers /usr/lib/postgresql/server:postgresql
}

need_test_tools() {
    need_packages fusermount3:fuse3 setfattr:attr rsync:rsync sqlite3:sqlite3 shellcheck:shellcheck \
        setpriv:util-linux strace:strace restic:restic borg:borgbackup java:default-jre-headless \
        mkfs.ext4:e2fsprogs mkfs.xfs:xfsprogs mkfs.btrfs:btrfs-progs bindfs:bindfs \
        eatmydata:eatmydata jq:jq git:git vim:vim rclone:rclone podman:podman crun:crun busybox:busybox-static \
        /usr/sbin/logrotate:logrotate smbclient:smbclient setfacl:acl tmux:tmux
    need_servers /usr/sbin/smbd:samba
    need_postgresql
    need_zookeeper
    need_python_packages requirements requirements-bench requirements-test
}
