"""A Django shop with sessions, CSRF tokens and gzip: python django_shop.py PORT"""

import sys
import time

from django.conf import settings
from django.core.management import execute_from_command_line
from django.http import HttpResponse
from django.template import RequestContext, Template
from django.urls import path

PAGE = "<h1>{{ title }}</h1><p>Hello, {{ name|default:'guest' }}.</p>{% lorem %}"


def page(request, title, extra=""):
    time.sleep(0.005)
    context = RequestContext(request, {"title": title, "name": request.session.get("name")})
    return HttpResponse(Template(PAGE + extra).render(context))


def product(request, number):
    return page(request, f"Product {number} in {request.GET.get('colour', 'white')}")


def cart(request):
    request.session.setdefault("cart", [])
    return page(request, "Your cart", "<form>{% csrf_token %}</form>")


def login(request, name):
    request.session["name"] = name
    return page(request, "Welcome")


urlpatterns = [
    path("products/<int:number>/", product),
    path("cart/", cart),
    path("login/<name>/", login),
]

if __name__ == "__main__":
    settings.configure(
        ALLOWED_HOSTS=["*"],
        SECRET_KEY="test",
        ROOT_URLCONF=__name__,
        SESSION_ENGINE="django.contrib.sessions.backends.cache",
        TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates"}],
        MIDDLEWARE=[
            "django.middleware.gzip.GZipMiddleware",
            "django.contrib.sessions.middleware.SessionMiddleware",
            "django.middleware.common.CommonMiddleware",
            "django.middleware.csrf.CsrfViewMiddleware",
        ],
    )
    execute_from_command_line(["", "runserver", "--noreload", f"127.0.0.1:{sys.argv[1]}"])
