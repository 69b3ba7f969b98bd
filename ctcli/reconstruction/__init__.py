"""The one way from a prepared scan to its image: plan the chunks, solve each, and judge them."""
