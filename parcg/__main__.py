import sys

from parcg.subprocesses import without_current_folder

# `python -m` puts the current folder first on the search path, which the `parcg` command does not.
sys.path[:1] = without_current_folder(sys.path[:1])

from parcg.cli import main  # noqa: E402

sys.exit(main())
