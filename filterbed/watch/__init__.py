"""The live page: `server` sends a run's `page_data` to the browser code in page/."""
