"""A Django site in one file: the admin, and two pages that greet whoever is logged in.

Run as a script, it makes its database and its one user.
"""

import os

from django.conf import settings
from django.core.wsgi import get_wsgi_application

APPS = ["admin", "auth", "contenttypes", "sessions", "messages", "staticfiles"]

settings.configure(
    ALLOWED_HOSTS=[os.environ["PUBLIC_HOST"]],
    USE_X_FORWARDED_HOST=True,
    SECURE_PROXY_SSL_HEADER=("HTTP_X_FORWARDED_PROTO", "https"),
    SECURE_SSL_REDIRECT=True,
    SESSION_COOKIE_SECURE=True,
    CSRF_COOKIE_SECURE=True,
    SECRET_KEY="for a test",
    ROOT_URLCONF=__name__,
    STATIC_URL="/static/",
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "website.sqlite"}},
    INSTALLED_APPS=[f"django.contrib.{app}" for app in APPS],
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "APP_DIRS": True,
            "OPTIONS": {
                "context_processors": [
                    "django.template.context_processors.request",
                    "django.contrib.auth.context_processors.auth",
                    "django.contrib.messages.context_processors.messages",
                ]
            },
        }
    ],
)
application = get_wsgi_application()

# These need the settings.
from django.contrib import admin
from django.contrib.auth.models import User
from django.contrib.sessions.backends.db import SessionStore
from django.contrib.staticfiles.views import serve
from django.core.management import call_command
from django.http import HttpResponse
from django.urls import path
from django.utils.html import format_html
from django.views.decorators.cache import cache_control


def greet(request, user_id):
    user = User.objects.filter(pk=user_id).first()
    name = user.first_name if user else "stranger"
    link = request.build_absolute_uri("/admin")
    return HttpResponse(format_html('<h1>Hello, {}</h1><a href="{}">Admin</a>', name, link))


def home(request):
    """Says nothing of caching but the `Vary: Cookie` that Django adds."""
    return greet(request, request.user.pk)


@cache_control(no_cache=True)
def account(request):
    """Reads the cookie by itself, so that it says `no-cache` and has no `Vary`."""
    session = SessionStore(request.COOKIES.get(settings.SESSION_COOKIE_NAME))
    return greet(request, session.get("_auth_user_id"))


urlpatterns = [
    path("", home),
    path("account/", account),
    path("admin/", admin.site.urls),
    path("static/<path:path>", serve, {"insecure": True}),
]

if __name__ == "__main__":
    call_command("migrate", verbosity=0)
    User.objects.create_superuser("editor", password=os.environ["PASSWORD"], first_name="Ada")
