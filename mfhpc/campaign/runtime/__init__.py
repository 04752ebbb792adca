"""One session of a campaign: what joins the core to a backend, a store and the clock."""
