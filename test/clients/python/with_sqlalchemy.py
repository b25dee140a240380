"""Inserts and searches with SQLAlchemy's ORM, over psycopg 3."""

import os

from pgvector import SparseVector
from pgvector.sqlalchemy import SPARSEVEC
from sqlalchemy import BigInteger, create_engine, make_url, select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column


class _Base(DeclarativeBase):
    pass


class Doc(_Base):
    """A row of docs."""

    __tablename__ = "docs"

    id: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    tenant_id: Mapped[int]
    title: Mapped[str]
    embedding: Mapped[SparseVector] = mapped_column(SPARSEVEC(300))


def _show(docs):
    for doc in docs:
        print(f"{doc.id}|{doc.title}")


engine = create_engine(make_url(os.environ["DATABASE_URL"]).set(drivername="postgresql+psycopg"))
query = SparseVector({1: 3, 7: 2, 42: 1}, 300)

with Session(engine) as session:
    session.add(Doc(tenant_id=3, title="new", embedding=query))
    session.commit()

    docs = session.scalars(select(Doc).order_by(Doc.embedding.max_inner_product(query)).limit(5))
    _show(docs)

    best = select(Doc).order_by(Doc.embedding.max_inner_product(query)).limit(5)
    for tenant in range(12):
        _show(session.scalars(best.where(Doc.tenant_id == tenant)))

with Session(engine) as session, session.begin():
    _show(session.scalars(best))
