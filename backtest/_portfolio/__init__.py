"""From forecasts to returns: rules choose weights under a mandate, and a ledger books them."""
