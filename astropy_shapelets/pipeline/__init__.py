"""From images to shear catalogues: one array, one file or a whole survey."""
