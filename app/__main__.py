from stillwire.cli import main

raise SystemExit(main())
