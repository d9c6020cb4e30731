"""Packs an encrypted replica that has two bases, steps, a takeover and every kind of piece."""

import json
import sys
from pathlib import Path

from conftest import sh
from sites import contents, site_on

FOR_EVER = ("--retain", "36500d")
VIEWS = ("", ".snapshots/early", ".dropped")
CHANGES = r"""
    cd mnt; mkdir -p $1/{t/sub,gone,live}; atomicfs create $1/typed --schema 'id UInt64'
    seq 9999 > $1/t/part; truncate -s 3M $1/t/sparse; ln $1/t/part $1/t/sub/$'hard\xff'
    ln -s ../part $1/t/sub/soft; setfacl -m u:1001:r $1/t/part; setfattr -n user.a -v b $1/t/part
    mkdir .snapshots/$1; echo more >> $1/t/part; printf edit 1<> $1/t/sparse
    atomicfs set $1/live writes=live max_bytes=1GB; echo 1 > $1/live/log
    echo dropped > $1/gone/part; rmdir $1/gone
    atomicfs run . -- bash -c "mkdir $1/many; ln -s \$(seq -f ../%g 200) $1/many"
"""


def describe(host):
    """All that every release must find, as JSON would give it back."""
    found = {view: contents(host.mnt / view) for view in VIEWS}
    found["tables"] = host.json("jq -c '[.database, .table, .uuid]' mnt/.system/tables.jsonl")
    return json.loads(json.dumps(found))


def build(archive):
    with site_on() as site:
        host, key = site.machine().started(*FOR_EVER), f"--replica-key-file {site.top}/key"
        host.sh("head -c 32 /dev/urandom | base64 > ../key")
        for name, flags in [("early", ""), ("middle", "--take-over"), ("late", "")]:
            host.sh(CHANGES, name)
            host.replicate(f"{key} {flags} --replica-retain 36500d")
        (site.top / "described.json").write_text(json.dumps(describe(host), indent=0))
        pack = 'tar --numeric-owner -c objects key described.json | gzip -9n > "$1"'
        sh(pack, site.top, archive)


if __name__ == "__main__":
    build(Path(sys.argv[1]).resolve())
