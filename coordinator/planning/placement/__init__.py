"""Which node holds what. Each strategy is one module behind `base.Strategy`."""
