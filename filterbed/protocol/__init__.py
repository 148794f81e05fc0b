"""The real wire: messages, sockets, and what every member of a cluster does to join and to leave."""
