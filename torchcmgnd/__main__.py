"""``python -m torchcmgnd``."""

from .cli import main

raise SystemExit(main())
