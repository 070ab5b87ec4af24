"""Clients for the Remote Execution API's CAS and for the Remote Asset API."""
