import sys

from parcg.cli import main

sys.exit(main())
