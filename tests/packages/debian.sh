# shellcheck shell=bash
# Installs a package and uses it as an operator would. It runs in namespaces of its own, over
# copy-on-write layers, so that no file, mount or process outlasts it.
set -euo pipefail
cd "$(dirname "$0")"
work=$PWD
python=$(command -v python3)
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

mkdir layers
mount -t tmpfs none layers
for directory in /usr /etc /var /lib /sbin; do
    [[ -L $directory ]] && continue
    mkdir -p "layers$directory"/{upper,work}
    mount -t overlay none "$directory" \
        -o "lowerdir=$directory,upperdir=layers$directory/upper,workdir=layers$directory/work"
done

same() { [[ $1 == "$2" ]] || { echo "expected '$2', and got '$1'" >&2 && exit 1; }; }
has() { [[ $1 == *"$2"* ]] || { echo "expected '$2' in '$1'" >&2 && exit 1; }; }

# Some images leave manuals out of what they install.
dpkg --no-triggers --path-include '/usr/share/*' --install "$1" > /dev/null
same "$(command -v atomicfs)" /usr/bin/atomicfs
"$python" demo.py > /dev/null

has "$(man -P cat atomicfs)" "atomicfs-restore(1)"
has "$(man -P cat atomicfs-mount)" "--metrics-listen"
complete='. /usr/share/bash-completion/completions/atomicfs
    COMP_WORDS=(atomicfs ex); COMP_CWORD=1; _atomicfs atomicfs ex atomicfs; declare -p COMPREPLY'
has "$(bash -c "$complete")" '([0]="exchange" [1]="expire")'

# Through the package's helper, and then through that of fuse3, as after `cargo install`.
mkdir "the lake"
for _ in package fuse3; do
    mount -t fuse.atomicfs "$work/data" "$work/the lake" -o retain=2h,sync=200ms,noexec
    has "$(atomicfs status "the lake" --json)" '"retain_seconds":7200.0'
    has "$(atomicfs status "the lake" --json)" '"sync_seconds":0.2'
    has "$(findmnt -no OPTIONS "the lake")" nosuid,nodev,noexec
    mkdir -p "the lake/db/t"
    echo row >> "the lake/db/t/part"
    umount "the lake"

    echo 'strict-rmdir = true' > /etc/atomicfs/fstab.toml
    options=defaults,nofail,x-systemd.before=cron.service,allow_other,config=/etc/atomicfs/fstab.toml
    printf '%s\n' "$work/data $work/the\\040lake fuse.atomicfs $options 0 0" > /etc/fstab
    mount --all
    mount --all
    has "$(rmdir "the lake/db/t" 2>&1)" "not empty"
    has "$(findmnt -no OPTIONS "the lake")" allow_other
    atomicfs umount "the lake"
    has "$(mount "$work/the lake" -o retian=1h 2>&1)" "the nearest known one is \`retain\`"
    rm -f /sbin/mount.fuse.atomicfs
done

sed "s,/var/lib/atomicfs/lake,$work/data,; s,/srv/lake,$work/served,; s/:9464/:0/" \
    /usr/share/doc/atomicfs/examples/example.toml > /etc/atomicfs/lake.toml
same "$(systemd-analyze verify atomicfs@lake.service 2>&1)" ""
"$python" service.py /lib/systemd/system/atomicfs@.service lake "$work/served"

dpkg --no-triggers --remove atomicfs > /dev/null 2>&1
[[ ! -e /usr/bin/atomicfs ]]
