"""Pin a release: record what its code stores and offers, for the tests beside this file.

    mkdir /tmp/release && git archive COMMIT | tar -x -C /tmp/release
    .venv/bin/python tests/released/record.py /tmp/release tests/released/fixtures/VERSION

A folder that has been committed is never recorded again.
"""

import os
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory


def main(checkout, out):
    # The release's packages and test helpers come before today's, here and in child processes.
    sys.path[:1] = [str(checkout), str(Path(__file__).resolve().parents[2])]
    os.environ["PYTHONPATH"] = str(checkout)

    import merchant
    from tests.released.recorder import books, code, journal, settings, surface

    if not Path(merchant.__file__).is_relative_to(checkout):
        sys.exit(f"{checkout} does not hold a release of Paycycle")
    out.mkdir(parents=True)
    code.record(checkout, out)
    for part in (books, journal, settings, surface):
        with TemporaryDirectory() as folder, chdir(folder):
            part.record(out)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*(Path(each).resolve() for each in sys.argv[1:]))
