from filterbed.cli import main

main()
