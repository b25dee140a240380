"""Inserts and searches with Django's ORM, over psycopg 3."""

import os
from urllib.parse import urlsplit

import django
from django.conf import settings
from django.db import models, transaction
from pgvector import SparseVector
from pgvector.django import MaxInnerProduct, SparseVectorField

url = urlsplit(os.environ["DATABASE_URL"])
database = {
    "ENGINE": "django.db.backends.postgresql",
    "HOST": url.hostname,
    "PORT": url.port,
    "USER": url.username,
    "PASSWORD": url.password,
    "NAME": url.path.removeprefix("/"),
}
settings.configure(DATABASES={"default": database})
django.setup()


class Doc(models.Model):
    """A row of docs."""

    id = models.BigAutoField(primary_key=True)
    tenant_id = models.IntegerField()
    title = models.TextField()
    embedding = SparseVectorField(dimensions=300)

    class Meta:
        """Where the model lives."""

        app_label = "search"
        db_table = "docs"


def _show(docs):
    for doc in docs:
        print(f"{doc.id}|{doc.title}")


query = SparseVector({1: 3, 7: 2, 42: 1}, 300)

Doc.objects.create(tenant_id=3, title="new", embedding=query)

docs = Doc.objects.order_by(MaxInnerProduct("embedding", query))[:5]
_show(docs)

scored = Doc.objects.annotate(distance=MaxInnerProduct("embedding", query))
for tenant in range(12):
    _show(scored.filter(tenant_id=tenant).order_by("distance")[:5])

with transaction.atomic():
    _show(Doc.objects.order_by(MaxInnerProduct("embedding", query))[:5])
