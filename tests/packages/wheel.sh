# shellcheck shell=bash
# Installs a wheel as a Python user would, with no Rust in reach. It runs in namespaces of its own,
# so that no mount or process outlasts it.
set -euo pipefail
cd "$(dirname "$0")"
python=$(command -v python3)

# Any other tag is refused by package indexes, or ties the wheel to one version of Python.
[[ $1 == *-py3-none-manylinux* ]] || { echo "$1 is not a portable wheel" >&2 && exit 1; }

"$python" -m venv --without-pip venv
mkdir path
ln -s "$(command -v fusermount3)" "$(command -v rmdir)" "$(command -v tar)" path
export PATH=$PWD/path
unset PYTHONPATH
install=(install --quiet --disable-pip-version-check --root-user-action ignore --no-index "$1")
"$python" -m pip --python venv/bin/python "${install[@]}"

# The job's own libraries, pyarrow and DuckDB, are those of the tests.
PATH=$PWD/venv/bin:$PATH "$python" demo.py > /dev/null

# The module has to find its binary, which is not on the PATH.
venv/bin/python module.py "$PWD/venv/bin/atomicfs"
"$python" -m pip "${install[@]}" --target vendored
PYTHONPATH=vendored "$python" module.py "$PWD/vendored/bin/atomicfs"
