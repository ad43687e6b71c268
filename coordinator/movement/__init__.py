"""From decisions to flight orders: posts, routes, separation and approval."""
