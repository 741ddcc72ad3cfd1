from hgc_fl.cli import main

main()
