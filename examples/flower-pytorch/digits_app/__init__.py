"""An ordinary Flower app. Only one line of `server_app` knows of hgc-fl."""
