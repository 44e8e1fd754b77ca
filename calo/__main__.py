import sys

from calo.cli import main

sys.exit(main())
