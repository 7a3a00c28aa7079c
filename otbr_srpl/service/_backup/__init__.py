"""`backup` and `restore`. Both run in the command's own process, so no secret crosses the control socket."""
