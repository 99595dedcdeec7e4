"""PDEs: tensor splines, fitted to the samples and to the law at once."""
