from raybeam.cli.main import main

main()
