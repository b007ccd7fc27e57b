from pnp.cli.main import main

raise SystemExit(main())
