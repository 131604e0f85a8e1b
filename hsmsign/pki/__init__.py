"""Trust anchors, paths, revocation data, and the services that supply them."""
