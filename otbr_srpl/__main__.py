"""`python -m otbr_srpl`."""

import sys

from otbr_srpl.cli.main import main

sys.exit(main())
