import sys

from torch_cdadt.job.cli import main

sys.exit(main())
