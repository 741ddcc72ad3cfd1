"""`python -m hgc_fl`, which is the same as `hgc-fl`."""

from hgc_fl.cli import main

main()
