"""The live page: `server` sends what `picture` makes of a run to the browser code in page/."""
