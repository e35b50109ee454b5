"""The ``astropy-shapelets`` command."""
