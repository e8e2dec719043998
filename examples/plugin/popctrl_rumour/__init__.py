"""The entry point. popctrl imports it at every start to find `conf/`, so it imports nothing itself."""
