"""The wire protocol: messages, sockets, and how every member joins and leaves a cluster."""
