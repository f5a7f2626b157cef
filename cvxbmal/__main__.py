import sys

from cvxbmal.cli.main import main

sys.exit(main())
