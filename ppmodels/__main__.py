from ppmodels.cli import main

raise SystemExit(main())
