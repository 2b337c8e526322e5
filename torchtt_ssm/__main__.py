"""`python -m torchtt_ssm`, which is also what `torchrun -m torchtt_ssm` starts."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
