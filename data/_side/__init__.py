"""Side tables: what is known of the dates or the assets besides their returns."""
