from pyamd.cli.main import main

main()
