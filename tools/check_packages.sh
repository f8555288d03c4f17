#!/usr/bin/env bash
# A wheel built from the sdist, and an install from git, must each run the main job away from the
# checkout. Both are made from the last commit.
set -euo pipefail
export MADBNO_BUILD=check  # It is the packing that is checked here, so nothing is optimised.
python=$(realpath --no-symlinks "$1")
checkout=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$checkout" source
cp source/examples/demo.py .
"$python" -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
tar -tf dist/*.tar.gz | grep csrc/tree.hpp
rm -rf source

"$python" -m venv env
for package in "$(echo dist/*.whl)" "git+file://$checkout"; do
  env/bin/python -m pip install --quiet matplotlib "$package"
  env/bin/python -W error::UserWarning demo.py
  env/bin/madbno info
  env/bin/python -c "
import madbno as mb, numpy as np
x = np.random.default_rng(0).random((5000, 2))
tree, direct = (mb.point_potential(mb.Laplace(), x, x, x[:, 0], backend=b) for b in ('tree', 'cpu'))
np.testing.assert_allclose(tree, direct, rtol=1e-10)
assert 'site-packages' in mb.__file__"
  env/bin/python -m pip uninstall --quiet --yes madbno
done
