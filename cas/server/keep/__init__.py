"""A Keep block server, with as much of the Arvados API as its clients need."""
