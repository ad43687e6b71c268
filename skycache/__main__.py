from skycache.cli import main

raise SystemExit(main())
