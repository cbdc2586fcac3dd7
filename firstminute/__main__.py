from firstminute.cli import main

raise SystemExit(main())
