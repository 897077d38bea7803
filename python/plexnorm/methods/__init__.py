"""The methods: importing one declares it."""
