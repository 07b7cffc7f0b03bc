import sys

from hydra_passage.cli import main

sys.exit(main())
