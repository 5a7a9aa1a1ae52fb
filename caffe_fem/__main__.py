"""`python -m caffe_fem` is the command line."""

from caffe_fem.cli import main

raise SystemExit(main())
