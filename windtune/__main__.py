from windtune.cli import main

main()
