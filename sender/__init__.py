"""The picture library, transfer state, pacing and the daemon. Private."""
