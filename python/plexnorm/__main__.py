from plexnorm.cli import main

main()
