from ctcli.cli import main

main()
