{
  "version": 1,
  "measurement": "a5df3fde7b200c3fa2791144c7e05c5c2bced4c6ad863d3a4cf76c972c1712f9",
  "signatures": [
    {
      "key": "ed25519:gTl3Dqh9F19Wo1Rmw0x-zMuNipG07jeiXfYPW4_Js5Q",
      "signature": "QLeadjdWBYFQf2FGtLAbSXZqsNMn83NFhcSbG2SGMvE5giXayBWOypnv4NiQZb9OgS8klHBM2mJX/IBm+B6sCg=="
    },
    {
      "key": "ed25519:iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w",
      "signature": "+wy9KNTHZg6WJLqB3UGxaSoK+pPxQKvT7yXXIcGA7w/a7UaOIvcY0b8noHZzFcoYJH75H6PkupGg5s9yohYgCQ=="
    }
  ]
}
